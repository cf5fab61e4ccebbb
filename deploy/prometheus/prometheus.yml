# The rules and the dashboard rely on these two job names. Use one Prometheus for each deployment.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: keytrail
    static_configs:
      - targets: ["node-1.example.com:9443", "node-2.example.com:9443"]
  - job_name: keytrail-auditor
    scheme: https
    static_configs:
      - targets: ["auditor.example.com:8080"]
