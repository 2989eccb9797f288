# Lets a Sandbox carry an idle policy as spec.lifecycle. Apply it after each upgrade of the CRD:
#   kubectl patch crd sandboxes.agents.x-k8s.io --type=json --patch-file=sandboxes.yaml
- op: test
  path: /spec/versions/0/name
  value: v1beta1
- op: add
  path: /spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/lifecycle
  value:
    description: Idle policy, enforced by opensandbox-server.
    type: object
    properties:
      activeTTLSeconds:
        description: Idle time after which the sandbox is suspended.
        type: integer
        minimum: 10
      activeExpirationPolicy:
        description: Retain (the default) and Suspend both suspend it. Delete deletes it.
        type: string
        enum: [Retain, Suspend, Delete]
      retainedTTLSeconds:
        description: Time for which a suspended sandbox is kept. Unset, it is kept for good.
        type: integer
        minimum: 10
      retainedExpirationPolicy:
        type: string
        enum: [Delete]
      renewOnActivity:
        description: Whether use restarts the active TTL. True by default.
        type: boolean
      wakeOnAccess:
        description: Whether traffic resumes a suspended sandbox. True by default.
        type: boolean
      activeProbe:
        description: Asked before a suspension, which the answer {"active":true} puts off.
        type: object
        required: [port, path]
        properties:
          port: { type: integer, minimum: 1, maximum: 65535 }
          path: { type: string, pattern: '^/[!-~]{0,511}$' }
          timeoutSeconds: { type: integer, minimum: 1, maximum: 10 }
