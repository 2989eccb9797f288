apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

# The sandboxes' namespace, opensandbox, is not listed: deleting this must not delete them.
resources:
  - namespace.yaml
  - rbac.yaml
  - redis.yaml
  - server.yaml
  - gateway.yaml

configMapGenerator:
  - name: server-config
    namespace: opensandbox-edge
    files:
      - config.toml

# Set newName to where you pushed the images.
images:
  - name: opensandbox-edge-gateway
    newName: opensandbox-edge-gateway
    newTag: 0.1.0
  - name: opensandbox-edge-server
    newName: opensandbox-edge-server
    newTag: 0.1.0
