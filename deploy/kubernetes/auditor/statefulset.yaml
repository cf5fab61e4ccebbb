# It has a volume for its own journal and signing key, which hold the triage.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: keytrail-auditor
spec:
  serviceName: keytrail-auditor
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: keytrail-auditor}
  template:
    metadata:
      labels: {app.kubernetes.io/name: keytrail-auditor}
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: auditor
          image: keytrail
          args: [auditor, run]
          ports:
            - {name: console, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: console, scheme: HTTPS}
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: console, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: console, scheme: HTTPS}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/keytrail}
            - {name: config, mountPath: /etc/keytrail/config, readOnly: true}
            - {name: public, mountPath: /etc/keytrail/public, readOnly: true}
            - {name: tls, mountPath: /etc/keytrail/tls, readOnly: true}
            - {name: secrets, mountPath: /etc/keytrail/secrets, readOnly: true}
      volumes:
        - {name: config, configMap: {name: config}}
        - {name: public, configMap: {name: public-keys}}
        - {name: tls, secret: {secretName: tls, defaultMode: 0440}}
        - {name: secrets, secret: {secretName: passwords, defaultMode: 0440}}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
