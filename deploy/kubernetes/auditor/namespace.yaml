# Each role has its own, as whoever can start a pod in a namespace can read its secrets.
apiVersion: v1
kind: Namespace
metadata:
  name: keytrail-auditor
  labels:
    pod-security.kubernetes.io/enforce: restricted
