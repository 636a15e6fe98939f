name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "0 4 * * 1"

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        # `other` is the major of the shard in the test of mixed versions.
        include:
          - { major: 15, other: 18, may_skip: pg16 pg17 pg18 }
          - { major: 16, other: 15, may_skip: pg17 pg18 }
          - { major: 17, other: 15, may_skip: pg18 }
          - { major: 18, other: 15, may_skip: "" }
    env:
      PG: ${{ matrix.major }}
      OTHER: ${{ matrix.other }}
      SHARD_PG_CONFIG: /usr/lib/postgresql/${{ matrix.other }}/bin/pg_config
      SHARD_PROFILE: dev
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade tests build the last release from the history.
          fetch-depth: 0
      - name: Install PostgreSQL from its own apt repository
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq -y postgresql-common
          sudo /usr/share/postgresql-common/pgdg/apt.postgresql.org.sh -y
          sudo apt-get install -qq -y --no-install-recommends clang libclang-dev \
            "postgresql-$PG" "postgresql-server-dev-$PG" "postgresql-$OTHER" "postgresql-server-dev-$OTHER"
          sudo make test-packages test-extensions PG="$PG"
      - run: rustup toolchain install
      - uses: Swatinem/rust-cache@v2
        with:
          key: pg${{ matrix.major }}
      - run: make lint
      - run: make test MAY_SKIP='${{ matrix.may_skip }}'

  dependencies:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install
      - uses: taiki-e/install-action@v2
        with:
          tool: cargo-deny
      - run: make deny
