apiVersion: v1
kind: Namespace
metadata:
  name: opensandbox-edge
  labels:
    pod-security.kubernetes.io/enforce: restricted
