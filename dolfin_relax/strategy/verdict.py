"""What can be said of a result without the truth."""

FINDINGS = {
    "fits": "The result does not look cycle-skipped",
    "doubtful": "The result may be cycle-skipped",
    "cycle-skipped": "The result looks cycle-skipped, unless it is unfinished or lacks physics",
    "cannot-tell": "The data cannot tell whether the result is cycle-skipped",
}
