# Deploys fplife's flows to a Prefect work pool. docs/how-to/monitoring.md is the guide.
# The worker needs fplife installed, and must see the study file and the warehouse at these paths.
name: fplife

# The code is an installed package, so there is nothing to build, push or pull.
build: null
push: null
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $FPLIFE_FOLDER }}"

deployments:
  - name: monitor
    entrypoint: fplife.flows.run.monitor_study
    parameters: { source: study.toml, warehouse: fplife-data, keep: 3 }
    schedules:
      - { cron: "0 6 * * *", timezone: UTC }
    work_pool: &pool
      name: fplife
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          GX_ANALYTICS_ENABLED: "false"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"

  - name: backfill
    entrypoint: fplife.flows.backfill.backfill_study
    parameters: { source: study.toml, warehouse: fplife-data, dates: [] }
    work_pool: *pool
