# The alert rules and the dashboard rely on these two job names.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ncsd-server
    # Leave this out, here and below, if reads need no token.
    authorization:
      credentials_file: read.token
    static_configs:
      - targets: ["ncsd.example.com:7400"]

  - job_name: ncsd-node
    authorization:
      credentials_file: read.token
    static_configs:
      - targets: ["host-1.example.com:7401", "host-2.example.com:7401"]
