# Adds the idle policy to a SandboxClaim's spec.lifecycle. Apply it after each upgrade of the CRD:
#   kubectl patch crd sandboxclaims.extensions.agents.x-k8s.io --type=json --patch-file=sandboxclaims.yaml
- op: test
  path: /spec/versions/0/name
  value: v1beta1
- op: add
  path: /spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/lifecycle/properties/activeTTLSeconds
  value:
    type: integer
    minimum: 10
- op: add
  path: /spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/lifecycle/properties/activeExpirationPolicy
  value:
    type: string
    enum: [Retain, Suspend, Delete]
- op: add
  path: /spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/lifecycle/properties/retainedTTLSeconds
  value:
    type: integer
    minimum: 10
- op: add
  path: /spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/lifecycle/properties/retainedExpirationPolicy
  value:
    type: string
    enum: [Delete]
- op: add
  path: /spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/lifecycle/properties/renewOnActivity
  value:
    type: boolean
- op: add
  path: /spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/lifecycle/properties/wakeOnAccess
  value:
    type: boolean
- op: add
  path: /spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/lifecycle/properties/activeProbe
  value:
    type: object
    required: [port, path]
    properties:
      port: { type: integer, minimum: 1, maximum: 65535 }
      path: { type: string, pattern: '^/[!-~]{0,511}$' }
      timeoutSeconds: { type: integer, minimum: 1, maximum: 10 }
