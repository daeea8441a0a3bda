# TEMPORARY: delete this file.
# ruff: noqa: F401
from nct_torch.report.findings import doubted_verdict
from nct_torch.report.findings import dropped_data_cautions as left_out
from nct_torch.report.findings import few_clusters_caution as few_clusters
from nct_torch.report.methods import effect_definitions as definitions
from nct_torch.report.methods import exposure_sentence, outcome_range
from nct_torch.report.methods import population_sentence as whom
