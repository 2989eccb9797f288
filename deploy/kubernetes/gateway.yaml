apiVersion: apps/v1
kind: Deployment
metadata:
  name: gateway
  namespace: opensandbox-edge
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: gateway
  template:
    metadata:
      labels:
        app.kubernetes.io/name: gateway
    spec:
      serviceAccountName: gateway
      # The pause before the stop, and then 30 s for open requests.
      terminationGracePeriodSeconds: 45
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: gateway
      containers:
        - name: gateway
          image: opensandbox-edge-gateway
          args:
            - --provider-type=batchsandbox
            - --mode=header
            - --workers=2
            - --admin-port=9090
            - --renew-intent-enabled
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: opensandbox, key: redis-password }
            - name: OPENSANDBOX_INGRESS_RENEW_INTENT_REDIS_DSN
              value: redis://:$(REDIS_PASSWORD)@redis:6379/0
            - name: OPENSANDBOX_INGRESS_SECURE_ACCESS_KEYS
              valueFrom:
                secretKeyRef: { name: opensandbox, key: secure-access-keys }
          ports:
            - { name: http, containerPort: 28888 }
            - { name: admin, containerPort: 9090 }
          # The port opens after the first list of the sandboxes.
          startupProbe:
            httpGet: { path: /status.ok, port: http }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /status.ok, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # Traffic keeps coming until every node has heard that the pod is leaving.
            preStop:
              exec: { command: [sleep, '5'] }
          resources:
            requests: { cpu: 500m, memory: 384Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: gateway
  namespace: opensandbox-edge
spec:
  selector:
    app.kubernetes.io/name: gateway
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gateway
  namespace: opensandbox-edge
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: gateway
