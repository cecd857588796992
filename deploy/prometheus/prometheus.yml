global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: scheduler
    # Each address of this name is one replica. Compose gives it to the scheduler and to every replica.
    dns_sd_configs:
      - names: [schedulers]
        type: A
        port: 8000
        refresh_interval: 5s
