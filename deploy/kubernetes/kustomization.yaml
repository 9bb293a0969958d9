# Make the namespace's `ncsd-tokens` secret and name your image below; see docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ncsd
resources:
  - namespace.yaml
  - server.yaml
  - node.yaml
images:
  - name: ncsd
    newName: registry.example.com/ncsd
    newTag: 0.3.0.dev0
