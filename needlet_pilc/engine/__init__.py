"""From a run description to a result: checks, planning, scratch and the runner."""
