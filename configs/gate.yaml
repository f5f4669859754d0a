# Rules for: econformal check DIR --baseline DIR --rules configs/gate.yaml
# These are the defaults. `off` switches a check off.

# The chance that a sound model fails any of the checks.
false_alarm_rate: 0.05

# The report on its own.
coverage_tolerance: 0
fit_tolerance: 0.05
accepted_error_tolerance: 0

# Against the baseline. These are shares of its figure.
set_size_tolerance: 0.02
classical_size_tolerance: 0.02
score_tolerance: 0.02
error_tolerance: 0.02
part_error_tolerance: 0.25

# And these are differences from it.
accuracy_tolerance: 0.001
# Unless you set this one, it is 0.4, and 0.25 where both reports are on the same rows.
# class_accuracy_tolerance: 0.4
stratum_accuracy_tolerance: 0.15
accepted_tolerance: 0.02
alpha_tilde_tolerance: 0.005
worst_class_tolerance: 0.05
worst_stratum_tolerance: 0.05

# Absolute limits.
min_accepted: off
min_coverage: off
max_set_size: off
max_alpha_tilde: off
min_class_coverage: off
min_stratum_coverage: off

# Exit 3 if any check has too little data, and not only a limit of your own.
strict: false
