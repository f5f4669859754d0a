"""A line on each term of a report, for a reader who is new to conformal prediction."""

EXCHANGEABLE = (
    "Exchangeable means that old and new examples come from one source, so that their order tells "
    "you nothing. A later period or another hospital usually breaks that."
)
ALPHA = "Alpha is the miss rate that you allow."
COVERAGE = "Coverage is how often the truth lies inside its set or interval."
SCORE = "A score measures how badly an answer fits the model's outputs."
E_VALUE = (
    "An e-value is the evidence against an answer. That of the truth averages at most 1, and the "
    "e-methods leave an answer out once its e-value reaches 1/alpha."
)
ALPHA_TILDE = (
    "Alpha~ (alpha tilde) is the level of one row's set. The lower it is, the more a miss of that "
    "set counts against the method: each counts 1/alpha~."
)
STRATUM = "A stratum is one of the subgroups that you named, such as a site."
MARTINGALE = (
    "A martingale M adds up the evidence of all the batches so far. The promise is broken only if "
    "M reaches 1/alpha."
)
