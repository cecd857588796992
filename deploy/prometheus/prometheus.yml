global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: scheduler
    # Each address of these names is one replica. The second exists only in Compose's scale profile.
    dns_sd_configs:
      - names: [scheduler, replica]
        type: A
        port: 8000
        refresh_interval: 5s
