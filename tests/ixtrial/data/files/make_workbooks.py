"""Remakes trial.xls and trial.ods from trial.csv. Run it in this folder; it needs xlwt and odfpy."""

import pandas as pd
import xlwt

trial = pd.read_csv("trial.csv", parse_dates=["batch"])
trial.assign(batch=trial["batch"].dt.date).to_excel("trial.ods", index=False)

book = xlwt.Workbook()
sheet = book.add_sheet("Trial")
for column, name in enumerate(trial):
    style = xlwt.easyxf(num_format_str="DD/MM/YYYY" if name == "batch" else "General")
    for row, value in enumerate([name, *trial[name]]):
        sheet.write(row, column, value, style)
book.save("trial.xls")
