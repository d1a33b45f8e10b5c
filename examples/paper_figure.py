"""A one-column figure and a LaTeX table from a finished study: paper_figure.py FOLDER."""

import sys

import matplotlib.pyplot as plt

import unrollkit as uk

table, figure = uk.report(
    sys.argv[1],
    names={"method=unrolled": "Ours", "method=tv": "Tuned TV", "psnr": "PSNR (dB)"},
    panels=["psnr"],
    width=3.5,
    style={"font.family": "serif", "font.size": 8},
)

figure.suptitle("")
figure.axes[0].grid(False)
with plt.rc_context({"pdf.fonttype": 42}):  # Journals refuse Type 3 fonts.
    figure.savefig("figure.pdf")
figure.savefig("figure.png", dpi=200)

table["memory"] = table["peak_memory_bytes"] / 2**20
headings = {"psnr": "PSNR (dB)", "psnr_sd": "s.d.", "memory": "Memory (MiB)"}
shown = table.reindex(columns=list(headings)).rename(columns=headings).rename_axis(None)
latex = shown.style.format(precision=2, na_rep="--").format_index(escape="latex")
latex.to_latex("table.tex", hrules=True)
print(shown.to_string(float_format="{:.2f}".format, na_rep="-"))
