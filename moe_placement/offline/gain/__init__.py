"""What would I gain? The one answer, for `replay`, `plan`, `report` and an engine's trial.

Scenario  --playing-->  Scores  --a whole step-->  Answer  --words-->  verdict, table
                           ^
a run's own figures  --logged
"""
