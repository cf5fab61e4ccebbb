apiVersion: v1
kind: Service
metadata:
  name: keytrail
spec:
  type: LoadBalancer
  # Keeps the client's address, for events and the policy.
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: keytrail}
  ports:
    - {name: https, port: 443, targetPort: https}
---
apiVersion: v1
kind: Service
metadata:
  name: keytrail-admin
spec:
  clusterIP: None
  # A node that is not ready must still be scraped, and take orders.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: keytrail}
  ports:
    - {name: admin, port: 9443, targetPort: admin}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: keytrail
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: keytrail}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: https}]
    - ports: [{port: admin}]
      from:
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: [monitoring, keytrail-auditor]}
