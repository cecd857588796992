apiVersion: apps/v1
kind: Deployment
metadata:
  name: uplink-scheduler
spec:
  replicas: 2
  selector:
    matchLabels: {app: uplink-scheduler}
  template:
    metadata:
      labels: {app: uplink-scheduler}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # a Service named scheduler would set SCHEDULER_PORT
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: copy-kernels # an emptyDir starts empty, unlike a Docker volume
          image: uplink-scheduler
          command: [cp, -R, /var/cache/uplink-scheduler/., /kernels]
          # Equal, whole requests and limits let the static CPU manager give the pod its own core.
          resources: &one-core
            requests: {cpu: "1", memory: 1536Mi}
            limits: {cpu: "1", memory: 1536Mi}
          securityContext: &locked
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: kernels, mountPath: /kernels}
      containers:
        - name: scheduler
          image: uplink-scheduler
          ports:
            - {name: http, containerPort: 8000}
          env:
            - name: SCHEDULER_API_TOKEN
              valueFrom:
                secretKeyRef: {name: uplink-scheduler, key: token, optional: true}
          resources: *one-core
          securityContext: *locked
          volumeMounts:
            - {name: kernels, mountPath: /var/cache/uplink-scheduler}
          startupProbe: # on a new kind of CPU it compiles first
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
      volumes:
        - {name: kernels, emptyDir: {}}
---
# Headless: its name resolves to every ready replica, for HAProxy and for Prometheus.
apiVersion: v1
kind: Service
metadata:
  name: uplink-scheduler-replicas
spec:
  clusterIP: None
  selector: {app: uplink-scheduler}
  ports:
    - {name: http, port: 8000}
