remission:
  target: local
  outputs:
    local:
      type: duckdb
      path: remission.duckdb
      threads: 4
      plugins:
        - module: survsql.dbt
