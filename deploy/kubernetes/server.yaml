apiVersion: v1
kind: Service
metadata:
  name: ncsd-server
spec:
  selector: {app.kubernetes.io/name: ncsd, app.kubernetes.io/component: server}
  ports:
    - {name: http, port: 7400, targetPort: http}
---
# One replica, with SQLite. For more, add --store=redis://... to the arguments.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ncsd-server
spec:
  serviceName: ncsd-server
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: ncsd, app.kubernetes.io/component: server}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ncsd, app.kubernetes.io/component: server}
    spec:
      nodeSelector: {kubernetes.io/os: linux}
      automountServiceAccountToken: false
      # Service links would add NCSD_* variables, which ncsd could take for settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: ncsd
          args:
            - server
            - --listen=[::]:7400
            - --token-file=/etc/ncsd/tokens/fleet
            - --read-token-file=/etc/ncsd/tokens/read
            - --log-format=json
          ports:
            - {name: http, containerPort: 7400}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 2Gi}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/ncsd}
            - {name: tokens, mountPath: /etc/ncsd/tokens, readOnly: true}
      volumes:
        - name: tokens
          secret: {secretName: ncsd-tokens, defaultMode: 288} # 0440
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
