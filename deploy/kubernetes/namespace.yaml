apiVersion: v1
kind: Namespace
metadata:
  name: ncsd
  labels:
    # The nodes use the host's network, which the stricter levels forbid.
    pod-security.kubernetes.io/enforce: privileged
