apiVersion: v1
kind: Service
metadata:
  name: keytrail-auditor
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: keytrail-auditor}
  ports:
    - {name: console, port: 8080, targetPort: console}
