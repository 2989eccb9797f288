apiVersion: apps/v1
kind: Deployment
metadata:
  name: server
  namespace: opensandbox-edge
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: server
  template:
    metadata:
      labels:
        app.kubernetes.io/name: server
    spec:
      serviceAccountName: server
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
              app.kubernetes.io/name: server
      containers:
        - name: server
          image: opensandbox-edge-server
          args: [--config, /etc/opensandbox/config.toml]
          env:
            - name: OPENSANDBOX_SERVER_API_KEY
              valueFrom:
                secretKeyRef: { name: opensandbox, key: api-key }
            - name: OPENSANDBOX_SERVER_GATEWAY_TOKEN
              valueFrom:
                secretKeyRef: { name: opensandbox, key: metrics-token, optional: true }
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: opensandbox, key: redis-password }
            - name: OPENSANDBOX_SERVER_REDIS_DSN
              value: redis://:$(REDIS_PASSWORD)@redis:6379/0
            - name: OPENSANDBOX_SECURE_ACCESS_KEYS
              valueFrom:
                secretKeyRef: { name: opensandbox, key: secure-access-keys }
            - name: OPENSANDBOX_SECURE_ACCESS_ACTIVE_KEY
              value: a
          ports:
            - { name: http, containerPort: 8080 }
          startupProbe:
            httpGet: { path: /health, port: http }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /health, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # Traffic keeps coming until every node has heard that the pod is leaving.
            preStop:
              exec: { command: [sleep, '5'] }
          resources:
            requests: { cpu: 200m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/opensandbox, readOnly: true }
      volumes:
        - name: config
          configMap: { name: server-config }
---
apiVersion: v1
kind: Service
metadata:
  name: server
  namespace: opensandbox-edge
spec:
  selector:
    app.kubernetes.io/name: server
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: server
  namespace: opensandbox-edge
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: server
