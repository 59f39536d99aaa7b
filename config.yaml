# Every setting of `pgfeedback serve`, at its default. Use it with --config.
# Each is also a flag and a variable: store.max_size is --store-max-size and
# PGFEEDBACK_STORE_MAX_SIZE. A flag beats a variable, which beats this file.

# PostgreSQL, as a libpq URL or keyword string; PG* variables and .pgpass work.
# Clients are relayed to its host and log in as themselves. Its user is the
# observer, who needs pg_read_all_data and pg_monitor. Required.
#   upstream: postgres://observer@db.example.com:5432/shop?sslmode=verify-full
upstream: ""

# Where clients connect: host:port or the path of a Unix socket, or a list of them.
listen: 127.0.0.1:6432

# The web report, the API, /metrics, /healthz and /readyz. The other commands ask here.
http: 127.0.0.1:6480
# Required when http is not on loopback. A browser asks for it as the password.
http_token: ""
# Host names, besides that of http, under which a browser may open the report.
http_hosts: []

# The store. It is created, private to this user, if need be.
data_dir: pgfeedback-data

# false only relays.
learning: true

# Addresses or networks of load balancers. They must send the PROXY protocol's header.
proxy_protocol_from: []

# Take the addresses and the store of the running serve with the same http, if there is one.
take_over: false
# How long after SIGTERM clients are still accepted, while /readyz fails.
shutdown_delay: 0s
# How long SIGTERM then lets open transactions finish.
drain_timeout: 30s

log:
  level: info # debug, info, warn or error
  format: text # or json

alert:
  # Where the start and the end of each regression are posted, as JSON that Slack accepts.
  # In a fleet the learner posts. The URL is a secret, and is never logged.
  webhook: ""

# TLS towards clients; SIGHUP reloads the files. TLS towards the server is the
# sslmode of upstream.
tls:
  cert: ""
  key: ""
  require: false # refuse TCP clients that do not use TLS

limits:
  connections: 10000
  startup_timeout: 1m # from connecting to the end of the login
  statement_size: 1MB # larger statements are relayed unobserved
  queue_size: 32MB # executions that wait for the learner; more are dropped and counted

# Everything is observed until traffic has run `burst` executions ahead of ten
# times `rate`. Hot normalized queries then share `rate` a second; rare ones are still kept.
sampling:
  rate: 100
  burst: 20000

# The side connections, which read the catalog and run plain EXPLAIN.
observer:
  connections: 4 # over all databases
  budget: 0.01 # fraction of one server core
  timeout: 2s # for each statement
  # Logins of application roles. Their statements are then planned as themselves, read-only,
  # so that their own functions and row-level security work. The host is the upstream's.
  #   logins: ["postgres://shop:PASSWORD@"]
  logins: []

store:
  # The moving window: the oldest observations go when either bound is reached.
  max_observations: 200000
  max_size: 128MB # on disk; two thirds of it are room for compaction
  # Keep statements' values out of the store and the reports.
  hide_values: false

model:
  synopsis: spline-greedy-merge # or any kind of `pgfeedback synopsis compare`
  budget: 1024 # stored numbers for each column
  window: 512 # observations kept for each column; column sets and joins keep twice as many
  half_life: 24h # age at which feedback counts half
  cost_weight: 0.25 # how much more slow executions count
  error_weight: 0.25 # how much more badly estimated executions count
  max_memory: 192MB # for each database

advisor:
  # A normalized query is flagged when planner and truth differ by this factor and this many rows.
  min_q_error: 10
  min_rows: 100
  max_shapes: 10000 # normalized queries that are tracked; healthy ones go first
  sample_rows: 1000000 # most rows of one table that `report --verify` copies
  copy_bytes: 0 # most that `report --replay` copies of one table, such as 2GB; 0 is 1 kB for each of sample_rows
  verify_timeout: 5m # for all the verifications of one report
  replay_queries: 0 # report --replay runs so many of the costliest queries again; 0 for those with 99% of the time
  replay_timeout: 30s # for each execution
  replay_total_timeout: 10m # for all replaying and timing of one report

# A disposable clone, such as a restored snapshot, in which fixes are tried on the real tables.
sandbox: ""

# Whether the proxy may give a query a faster plan: off, manual (by "pgfeedback steer ID") or auto.
# In a fleet, set it for the learner and for each relay. See docs/steering.md.
steer: "off"

# Writing what was learned into the planner's statistics, on PostgreSQL 18.
teach:
  # The same server as upstream, as a role with MAINTAIN on the tables and
  # pg_read_all_data. Without it nothing is ever written.
  upstream: ""
  max_common: 1000 # most common values for a column
  max_buckets: 3200 # most histogram buckets for a column
  continuous: [] # tables that are taught automatically, as database.schema.table
  interval: 10m # least time between two automatic updates for a table
  slowdown: 2 # a query that slows by this factor has its table's updates taken back

# A fleet. Without a role, one process relays and learns and needs no broker.
role: "" # relay or learner
# The NATS servers, with commas. user:password@ or token@ may precede a host.
#   nats: tls://nats1:4222,tls://nats2:4222,tls://nats3:4222
nats: ""
fleet:
  cluster: default # names the PostgreSQL cluster; each has one stream and one learner
  credentials: "" # a NATS .creds file
  tls_ca: "" # verifies the NATS servers
  tls_cert: "" # with tls_key, identifies this process to them
  tls_key: ""
  timeout: 3s # silence of a broker before a retry; a relay is dead after twice this
  # For a relay:
  relay_name: "" # in the report; by default the host's name
  batch_interval: 1s # how long executions are gathered into one message
  buffer_size: 32MB # batches that wait for the broker; more are dropped and counted
  # For the learner, which gives the stream its limits; the oldest batches go first.
  stream_size: 1GB
  stream_age: 24h
  replicas: 1 # 3 on a NATS cluster
