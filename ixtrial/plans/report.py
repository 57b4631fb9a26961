"""A run laid out for reading: in brief for the terminal, and in full for the report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ixtrial.analysis.summarise import Summary
from ixtrial.data.reading.encodings import Decoder, as_text
from ixtrial.errors import counted, listed
from ixtrial.families.scale import Scale
from ixtrial.findings import Weight, texts
from ixtrial.output import numbers
from ixtrial.output.document import Block, Bullets, Code, Document, Facts, Lead, Section, SignOff, Table
from ixtrial.plans.attempt import Attempt
from ixtrial.plans.blind.stand_in import NOTE
from ixtrial.plans.contents import Contents
from ixtrial.plans.patient_sections import baseline_blocks, count, flow_blocks
from ixtrial.plans.problems import FLAGS_ARE_KEYS
from ixtrial.report.leads import answer, not_adjusted, partial_nesting, with_doubts
from ixtrial.report.non_inferiority import conclusions
from ixtrial.report.subgroups import pair_names_by_term, subgroup_leads
from ixtrial.verification.report import INDEPENDENCE


def in_brief(contents: Contents) -> Document:
    # What changes an answer is under its row.
    cautions = texts(contents.doubts, Weight.MAY_CHANGE_IT)
    sections = [Section("", list(_leads(contents))), Section("Results", [_results(contents, in_full=False)])]
    if cautions:
        sections.append(Section("Warnings", [Bullets(cautions), FLAGS_ARE_KEYS]))
    if contents.verdict:
        sections.append(Section("Verification", [_verdicts(contents)]))
    return Document(contents.title, sections, contents.banner)


def full_report(contents: Contents) -> Document:
    faults = [Lead(fault, "warning") for fault in contents.faults_in_drawing]
    opening = with_doubts(_primary_answer(contents.attempts[0]), contents.doubts)
    advice = [FLAGS_ARE_KEYS] if contents.doubts else []
    sections = [
        Section("", [*_leads(contents), *faults, *opening, *advice, _sources(contents)]),
        Section("Patients, therapists and centres", flow_blocks(contents)),
        Section("Baseline characteristics", baseline_blocks(contents)),
        Section("Results", [_results(contents, in_full=True)]),
    ]
    if contents.verdict:
        sections.append(Section("Verification", _verification(contents), starts_page=True))
    for number, each in enumerate(contents.attempts, start=1):
        sections += _analysis(f"Analysis {number}: {each.task.name}", each)
    plan = as_text(contents.plan.content, Decoder(contents.plan.content, None))
    sections.append(Section("The plan", [Code("\n".join(plan.expandtabs(4).splitlines()))], starts_page=True))
    return Document(contents.title, sections, contents.banner, has_contents=True)


def _leads(contents: Contents) -> Iterator[Lead]:
    total = counted(len(contents.attempts), "analysis", "analyses")
    if failed := [each.task.name for each in contents.attempts if each.summary is None]:
        yield Lead(f"FAILED: {len(failed)} of {total} ({listed(failed)}).", "bad")
        yield Lead(f"A cause may name an option. {FLAGS_ARE_KEYS}")
    if contents.banner:
        yield Lead(NOTE)
    if contents.verdict:
        yield _verdict(contents)


def _verdict(contents: Contents) -> Lead:
    if contents.verdict == "agree":
        return Lead("AGREE: pure and R are within the tolerances in every analysis.", "good")
    if differing := [each.task.name for each in contents.attempts if each.verdict == "disagree"]:
        return Lead(f"DISAGREE: pure and R differ in {listed(differing)}.", "bad")
    unsettled = [each.task.name for each in contents.attempts if each.verdict != "agree"]
    return Lead(f"INCONCLUSIVE: {listed(unsettled)} could not be verified.", "warning")


def _primary_answer(primary: Attempt) -> list[Lead]:
    if primary.summary is None:
        return []
    first, *rest = answer(primary.summary) or [Lead("Its comparisons are under Results.")]
    rest += map(Lead, partial_nesting(primary.summary.prepared))
    return [replace(first, text=f"{primary.task.name}. {first.text}"), *rest]


def _sources(contents: Contents) -> Facts:
    return Facts(
        [
            ("Data", contents.data_name),
            ("Made-up data's SHA-256" if contents.banner else "Data's SHA-256", contents.data_sha256),
            ("Plan", contents.plan.name),
            ("Plan's SHA-256", contents.plan_sha256),
            ("Run", contents.created),
        ]
    )


def _results(contents: Contents, in_full: bool) -> Table:
    results = contents.tables["results"]
    levels = set(results["level"].dropna())
    interval = f"{numbers.percent(next(iter(levels)))} CI" if len(levels) == 1 else "CI"
    headers = ["Analysis", "Outcome", "Comparison", "n", "Estimate", interval, "p"]
    rows, remarks, flagged = list[list[str]](), {}, set()
    for each in contents.attempts:
        first = len(rows)
        if each.summary is None:
            rows.append([each.task.name, "", "failed", "", "", "", ""])
        else:
            own = results[results["analysis"] == each.task.name].to_dict("records")
            for row in _by_subgroup(each.summary, own[0]) or own:
                opening = [each.task.name, _outcome(each.summary, row)] if len(rows) == first else ["", ""]
                rows.append([*opening, row["comparison"], count(row["patients"]), *_figures(each.summary.scale, row)])
        if each.summary is None or texts(each.summary.findings, Weight.CHANGES_THE_ANSWER):
            flagged |= set(range(first, len(rows)))
        remarks[len(rows) - 1] = list(_remarks(each, len(levels) > 1))
    if not in_full:
        headers, *rows = ([cells[0], *cells[2:]] for cells in (headers, *rows))
    caption = "n is the patients analysed. Estimates are differences in means"
    scales = [each.summary.scale for each in contents.attempts if each.summary]
    marks = sorted({f"{scale.abbreviation} ({scale.effect})" for scale in scales if scale.abbreviation})
    caption += f", unless marked {' or '.join(marks)}." if marks else "."
    if len(contents.attempts) > 1:
        caption += " Nothing is adjusted for the number of analyses."
    numeric = [False] * (len(headers) - 4) + [True] * 4
    return Table(headers, rows, numeric, caption, frozenset(flagged), remarks=remarks)


def _by_subgroup(summary: Summary, overall: Mapping[Any, Any]) -> list[dict[Any, Any]]:
    """Each level's effect, and then the interaction, whose p-value is the only one that bears on the question."""
    levels, name = summary.tables["subgroups"], summary.trial.roles.subgroup
    on_its_scale = {each: summary.scale.back_transform(levels[each]) for each in ("estimate", "conf_low", "conf_high")}
    pairs = pair_names_by_term(summary)
    rows = [
        row | {"comparison": f"{name} = {row['subgroup']}: {pairs[row['term']]}", "p_value": math.nan}
        for row in levels.assign(**on_its_scale).to_dict("records")
    ]
    rows += [
        {"comparison": f"Interaction {test['term']}", "patients": math.nan, "p_value": test["p_value"]}
        for test in summary.tables["subgroup_tests"].to_dict("records")
    ]
    return [row | {"outcome": overall["outcome"]} for row in rows]


def _outcome(summary: Summary, row: Mapping[Any, Any]) -> str:
    where = f", where {summary.trial.selection.in_words}" if summary.prepared.settings.where else ""
    return f"{row['outcome']}{summary.trial.when}{where}"


def _figures(scale: Scale, row: Mapping[Any, Any]) -> list[str]:
    if "estimate" not in row:
        return ["", "", numbers.p_value(row["p_value"])]
    if math.isnan(row["estimate"]):
        return ["no estimate", "", ""]
    estimate = f"{scale.abbreviation} {scale.figure(row['estimate'], row['std_error'])}".lstrip()
    interval = scale.interval(row["conf_low"], row["conf_high"], row["std_error"])
    return [estimate, interval, numbers.p_value(row["p_value"])]


def _remarks(each: Attempt, levels_differ: bool) -> Iterator[str]:
    if (summary := each.summary) is None:
        yield str(each.cause)
        return
    yield from texts(summary.findings, Weight.CHANGES_THE_ANSWER)
    if levels_differ:
        yield f"The confidence level is {summary.level}."
    has_subgroups = summary.prepared.subgroup is not None
    if has_subgroups:
        yield "Judge by the interaction, and not by which intervals exclude no effect."
    elif summary.adjustment:
        intervals = " and intervals" if summary.has_simultaneous_limits else ", but not the intervals,"
        yield f"The p-values{intervals} are adjusted by {summary.adjustment.capitalize()}'s method."
    else:
        yield from not_adjusted(summary)
    yield from (f"Overall: {lead.text}" if has_subgroups else lead.text for lead in conclusions(summary))
    yield from (lead.text for lead in subgroup_leads(summary))
    if summary.methods_differ and not has_subgroups:
        yield "This is REML's answer. The ANOVA's differs, and is given with the analysis."
    if cautions := texts(summary.findings, Weight.MAY_CHANGE_IT):
        yield f"Read its {counted(len(cautions), 'warning')} before relying on it."


def _verdicts(contents: Contents) -> Table:
    records = contents.tables["verdicts"].to_dict("records")
    rows = [[row["analysis"], row["verdict"].upper(), count(row["compared"]), count(row["outside"])] for row in records]
    remarks = {
        at: each.evidence.record["findings"] if each.evidence else [str(each.cause)]
        for at, each in enumerate(contents.attempts)
    }
    flagged = frozenset(at for at, row in enumerate(records) if row["verdict"] != "agree")
    headers = ["Analysis", "Verdict", "Quantities compared", "Outside the tolerances"]
    return Table(headers, rows, [False, False, True, True], flagged=flagged, remarks=remarks)


def _verification(contents: Contents) -> list[Block]:
    verified = [each.evidence.record for each in contents.attempts if each.evidence]
    versions = {name: version for record in verified for name, version in record["versions"].items()}
    facts = [*INDEPENDENCE["r"].items(), ("Software", ", ".join(map(" ".join, versions.items())))]
    return [
        _verdict(contents),
        _verdicts(contents),
        "Each analysis's folder has the evidence, with every quantity, a list of what was not checked, and an R "
        "script. The numbers of patients and the baseline table are computed only once.",
        Facts(facts),
        "A verdict is on the computation alone. It does not show that the data are right or that the model suits them.",
        SignOff(["Run by", "Reviewed by", "Approved by"]),
    ]


def _analysis(title: str, each: Attempt) -> list[Section]:
    opening, *rest = each.pages.sections
    first = Section(title, opening.blocks, starts_page=each.summary is not None)
    return [first, *(replace(part, is_subsection=True) for part in rest)]
