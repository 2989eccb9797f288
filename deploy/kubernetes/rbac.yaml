apiVersion: v1
kind: ServiceAccount
metadata:
  name: gateway
  namespace: opensandbox-edge
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: opensandbox-edge-gateway
rules:
  - apiGroups: [sandbox.opensandbox.io]
    resources: [batchsandboxes]
    verbs: [list, watch]
  - apiGroups: [agents.x-k8s.io]
    resources: [sandboxes]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: opensandbox-edge-gateway
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: opensandbox-edge-gateway
subjects:
  - kind: ServiceAccount
    name: gateway
    namespace: opensandbox-edge
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: server
  namespace: opensandbox-edge
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: opensandbox-edge-server
  namespace: opensandbox
rules:
  - apiGroups: [sandbox.opensandbox.io]
    resources: [batchsandboxes]
    verbs: [create, get, list, watch, patch, delete]
  - apiGroups: [sandbox.opensandbox.io]
    resources: [pools]
    verbs: [create, get, list, patch, delete]
  - apiGroups: [sandbox.opensandbox.io]
    resources: [sandboxsnapshots]
    verbs: [create, get, list, delete]
  - apiGroups: [agents.x-k8s.io]
    resources: [sandboxes]
    verbs: [create, get, list, watch, patch, delete]
  # A claim's idle policy is passed on to its Sandbox.
  - apiGroups: [extensions.agents.x-k8s.io]
    resources: [sandboxclaims]
    verbs: [list, watch, patch]
  # Activity.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create, get, list, watch, patch]
  # Why a create fails, and diagnostics.
  - apiGroups: ['']
    resources: [pods, events]
    verbs: [list]
  - apiGroups: ['']
    resources: [pods/log]
    verbs: [get]
  # Image pull secrets. The server can read none.
  - apiGroups: ['']
    resources: [secrets]
    verbs: [create]
  - apiGroups: ['']
    resources: [persistentvolumeclaims]
    verbs: [create, get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: opensandbox-edge-server
  namespace: opensandbox
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: opensandbox-edge-server
subjects:
  - kind: ServiceAccount
    name: server
    namespace: opensandbox-edge
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: opensandbox-edge-server
rules:
  - apiGroups: [node.k8s.io]
    resources: [runtimeclasses]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: opensandbox-edge-server
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: opensandbox-edge-server
subjects:
  - kind: ServiceAccount
    name: server
    namespace: opensandbox-edge
