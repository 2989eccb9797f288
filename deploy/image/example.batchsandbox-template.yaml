# The default config of OpenSandbox's Helm chart names this file, and its users' sandboxes rely on
# these two settings.
spec:
  template:
    spec:
      restartPolicy: Never
      tolerations:
        - operator: Exists
