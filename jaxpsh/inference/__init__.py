"""What is said of one estimate on a path. Its callers have entered `own_settings`.

| File | Gives |
|---|---|
| `variance.py`, `units.py` | The covariance of β; the independent units and their leverage |
| `baseline.py`, `delta_method.py` | Breslow's baseline; the errors of predictions |
| `new_center.py` | The spread between centers, for the interval of a new one |
| `debias.py`, `adjustment.py` | Estimates that hold after selection; what they adjust for |
| `diagnostics.py`, `counts.py` | Tests of proportional hazards; of centers' numbers of events |
| `support.py`, `notices.py` | Columns that the data hardly inform; a fit's warnings |
| `risk_sets.py`, `newton.py` | Sums over the risk sets, and unpenalized refits, for all of these |
| `model.py` | The steps of a fit that the frailty model takes differently |
"""
