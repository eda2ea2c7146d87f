# For a team's own work pool; see docs/operations.md. Edit the pool, the paths and the schedule.
# The workers need fadcm installed, and the logs and the workspace at these paths.
name: fadcm

pull: []

deployments:
  - name: daily
    entrypoint: fadcm_flows.flows.run
    work_pool:
      name: fadcm
    concurrency_limit: 1
    schedules:
      - cron: "0 6 * * *"
        timezone: Asia/Shanghai
    parameters:
      logs: [/srv/fadcm/logs]
      settings:
        out: /srv/fadcm/workspace
        timezone: Asia/Shanghai
        stale_after: 2d
        settle: 5s
