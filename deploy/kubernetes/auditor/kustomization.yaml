apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: keytrail-auditor
resources: [namespace.yaml, statefulset.yaml, network.yaml]
# Its name changes with its content, so an edit restarts the pods one at a time.
configMapGenerator:
  - name: config
    files: [keytrail.toml]
images:
  - name: keytrail
    newName: registry.example.com/keytrail
    newTag: 0.1.0
