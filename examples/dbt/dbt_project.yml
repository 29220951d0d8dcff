name: remission
profile: remission
config-version: 2

flags:
  send_anonymous_usage_stats: false

models:
  remission:
    # A view would fit the model again whenever it is read, and only a connection with survsql could read it.
    +materialized: table
