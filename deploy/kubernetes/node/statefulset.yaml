apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: keytrail
spec:
  serviceName: keytrail-admin
  replicas: 3
  # No node waits for another to start. Updates still go one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: keytrail}
  template:
    metadata:
      labels: {app.kubernetes.io/name: keytrail}
    spec:
      # The pause below, and a drain of up to 60 s.
      terminationGracePeriodSeconds: 85
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: {app.kubernetes.io/name: keytrail}
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: keytrail}
      containers:
        - name: keytrail
          image: keytrail
          args: [serve]
          ports:
            - {name: https, containerPort: 8443}
            - {name: admin, containerPort: 9443}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # SIGTERM closes the listener at once, so the load balancer must let go first.
            preStop:
              sleep: {seconds: 10}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # No subPath: it would hide a new keyring or certificate from the running node.
          volumeMounts:
            - {name: journal, mountPath: /var/lib/keytrail}
            - {name: config, mountPath: /etc/keytrail/config, readOnly: true}
            - {name: keyring, mountPath: /etc/keytrail/keys, readOnly: true}
            - {name: root, mountPath: /etc/keytrail/root, readOnly: true}
            - {name: public, mountPath: /etc/keytrail/public, readOnly: true}
            - {name: tls, mountPath: /etc/keytrail/tls, readOnly: true}
            - {name: secrets, mountPath: /etc/keytrail/secrets, readOnly: true}
      volumes:
        - {name: config, configMap: {name: config}}
        - {name: public, configMap: {name: public-keys}}
        - {name: keyring, secret: {secretName: keyring, defaultMode: 0440}}
        - {name: root, secret: {secretName: root-key, defaultMode: 0440}}
        - {name: tls, secret: {secretName: tls, defaultMode: 0440}}
        - {name: secrets, secret: {secretName: passwords, defaultMode: 0440}}
  volumeClaimTemplates:
    - metadata:
        name: journal
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keytrail
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: keytrail}
