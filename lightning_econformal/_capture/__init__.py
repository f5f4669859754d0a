"""What a step scored, and against what: watching, checking and explaining.

`recorder` records a step, `readers` say what its losses compared, `weighing` chooses among them,
and `finder` decides which batches need watching. None of it knows conformal prediction.
"""
