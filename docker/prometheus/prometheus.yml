global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert rules and the dashboard select this job by its name.
  - job_name: ringway
    static_configs:
      - targets: ["ringway:9901"]
