name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      JAXLM_DATA: ${{ github.workspace }}/../shared
    steps:
      - uses: actions/checkout@v4
      # The last one listed becomes python3.
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.13
            3.11
      - name: Fetch the data sets and recordings
        env:
          ARCHIVE: ${{ vars.JAXLM_DATA_ARCHIVE }}
        run: |
          if [[ -z "$ARCHIVE" ]]; then
            echo "::warning::Tests that need outside data are skipped. To run them, set the variable JAXLM_DATA_ARCHIVE to the address of a .tar.gz with data/ and reference/."
            echo "JAXLM_WITHOUT_DATA=1" >>"$GITHUB_ENV"
            exit
          fi
          mkdir -p "$JAXLM_DATA"
          curl --fail --silent --show-error --location "$ARCHIVE" | tar -xz -C "$JAXLM_DATA"
      - run: .ci/run
