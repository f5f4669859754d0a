# Copy to .github/workflows/. It expects your own script to save the candidate's outputs, and the
# last release's report folder to be kept in the repository at conformal/baseline.
name: release check
on: pull_request
permissions:
  contents: read
jobs:
  conformal:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install -r requirements.txt  # which lists lightning-econformal
      - run: python save_outputs.py outputs.npz
      - run: econformal evaluate outputs.npz --out candidate --alpha 0.1
      - run: >-
          econformal check candidate --baseline conformal/baseline
          --junit candidate/junit.xml --markdown candidate/verdicts.md --html candidate/both.html
      - if: ${{ !cancelled() && hashFiles('candidate/verdicts.md') != '' }}
        run: cat candidate/verdicts.md >> "$GITHUB_STEP_SUMMARY"
      - if: ${{ !cancelled() }}
        uses: actions/upload-artifact@v4
        with:
          name: conformal-report
          path: candidate
