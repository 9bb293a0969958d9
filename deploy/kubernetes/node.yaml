apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ncsd-node
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: ncsd, app.kubernetes.io/component: node}
  # Pods that are not ready count against this: at the default of 1, one sick host stops a rollout.
  updateStrategy:
    rollingUpdate: {maxUnavailable: 25%}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ncsd, app.kubernetes.io/component: node}
    spec:
      # It measures the machines' own network, and any pod finds its node at status.hostIP:7401.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      tolerations:
        - {operator: Exists, effect: NoSchedule}
      nodeSelector: {kubernetes.io/os: linux}
      automountServiceAccountToken: false
      # Service links would add NCSD_* variables, which ncsd could take for settings.
      enableServiceLinks: false
      # For ICMP targets, the machine's net.ipv4.ping_group_range must hold this group.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: node
          image: ncsd
          args:
            - node
            - --server=http://ncsd-server:7400
            - --listen=[::]:7401
            - --token-file=/etc/ncsd/tokens/fleet
            - --read-token-file=/etc/ncsd/tokens/read
            - --log-format=json
            # A new pod has a new key. If the old one did not leave, wait for its lease to end.
            - --take-over
          env:
            - name: NCSD_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: NCSD_ADVERTISE
              valueFrom:
                fieldRef: {fieldPath: status.hostIP}
          ports:
            - {name: http, containerPort: 7401}
            - {name: probes, containerPort: 7401, protocol: UDP}
          # No CPU limit: a throttled process delays its probes and replies.
          resources:
            requests: {cpu: 20m, memory: 128Mi}
            limits: {memory: 512Mi}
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
        - name: state
          emptyDir: {}
