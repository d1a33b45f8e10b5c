"""The earlier home of `run_figure_study`."""

from unrollkit.study.report.figure_studies import run_figure_study as run_picture_study

__all__ = ["run_picture_study"]
