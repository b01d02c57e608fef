global:
  scrape_interval: 1s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: steadyloop
    static_configs:
      - targets: ["steadyloop:9840"]
