# A nightly linkage as a Databricks bundle. From this folder: databricks bundle deploy --var schema=CATALOG.SCHEMA
bundle:
  name: sparklink

variables:
  schema:
    description: The catalogue and schema that hold the tables census and survey
  job_file:
    default: /Volumes/main/people/jobs/people.yaml
  work:
    description: A folder for the stages, which hold personal data; empty it from time to time
    default: /Volumes/main/people/work

sync:
  paths: [..]

artifacts:
  sparklink:
    type: whl
    path: ..
    build: python -m pip wheel --no-deps --wheel-dir dist .

resources:
  jobs:
    nightly_linkage:
      name: sparklink nightly linkage
      max_concurrent_runs: 1
      schedule: {quartz_cron_expression: "0 0 2 * * ?", timezone_id: UTC}
      environments:
        - environment_key: default
          spec:
            environment_version: "2"
            dependencies: [../dist/*.whl]
      tasks:
        - task_key: link
          environment_key: default
          python_wheel_task:
            package_name: sparklink
            entry_point: sparklink
            parameters:
              - link
              - table:${var.schema}.census
              - table:${var.schema}.survey
              - --config=${var.job_file}
              - --work=${var.work}
              - --out=table:${var.schema}.linkage
              - --overwrite
              - --min-precision=0.98
              - --min-link-rate=0.5
              - --log-format=json
