"""One register, written as each system would write it. A writer gives the file and the settings that it needs.

`visits` has client, facility, age (at her first visit), date, product, quantity, and `removed`.
"""

import json
from itertools import groupby

import polars as pl
import xlsxwriter

PILL, INJECTABLE, IMPLANT = "Microgynon", "Depo-Provera", "Jadelle"
DAYS = {PILL: 28, INJECTABLE: 91, IMPLANT: 1826}
DRUGS = {
    PILL: "ethinyl estradiol 0.03 MG / levonorgestrel 0.15 MG Oral Tablet",
    INJECTABLE: "1 ML medroxyprogesterone acetate 150 MG/ML Injection",
    IMPLANT: "Jadelle",
}
OTHER_DRUG = "Ferrous sulfate 200 MG Oral Tablet"
REMOVED, PRODUCT = pl.col("removed"), pl.col("product")
ACTION = pl.when(REMOVED).then(pl.lit("removed")).otherwise(pl.lit("given"))
SUPPLY = pl.when(~REMOVED).then(pl.col("quantity") * PRODUCT.replace_strict(DAYS))
DESCRIPTION = pl.when(REMOVED).then(pl.lit("Implant removal")).otherwise(PRODUCT.replace_strict(DRUGS))
TABLETS = pl.when(PRODUCT == PILL).then(SUPPLY).otherwise("quantity")


def saved(frame, path, **options):
    frame.write_csv(path, **options)
    return path


def tidy(visits):
    names = {
        "client": "Client No",
        "facility": "Facility",
        "date": "Date",
        "product": "Method",
        "quantity": "Quantity",
    }
    return visits.with_columns(Action=ACTION).drop("removed", "age").rename(names)


def ministry(visits, folder):
    """A sheet for each facility, a title, two header rows, merged dates, and a total for each month."""
    with xlsxwriter.Workbook(path := folder / "ministry.xlsx") as book:
        day = book.add_format({"num_format": "dd/mm/yyyy"})
        for (facility,), own in visits.sort("facility", "date", "client").group_by(
            "facility", maintain_order=True
        ):
            sheet = book.add_worksheet(facility)
            sheet.write(0, 1, "Family planning register (synthetic)")
            for column, name in enumerate(["Date", "Client Number"], 1):
                sheet.merge_range(2, column, 3, column, name)
            groups = {
                "Pills": ["1=New 2=Revisit", "Cycles"],
                "Injectables": ["1=New 2=Revisit", "Vials"],
                "Implants": ["Insertion", "Removal"],
            }
            for n, (name, parts) in enumerate(groups.items()):
                sheet.merge_range(2, 3 + 2 * n, 2, 4 + 2 * n, name)
                sheet.write_row(3, 3 + 2 * n, parts)
            line, seen = 4, set()
            for _, month in groupby(own.iter_rows(named=True), lambda row: row["date"].strftime("%Y%m")):
                for when, rows in groupby(month, lambda row: row["date"]):
                    first = line
                    for row in rows:
                        status = 1 + (row["client"] in seen)
                        seen.add(row["client"])
                        cells = (
                            [None, "x"]
                            if row["removed"]
                            else ["x"]
                            if row["product"] == IMPLANT
                            else [status, row["quantity"]]
                        )
                        sheet.write_string(line, 2, row["client"])
                        sheet.write_row(line, 3 + 2 * list(DAYS).index(row["product"]), cells)
                        line += 1
                    if line - first > 1:
                        sheet.merge_range(first, 1, line - 1, 1, "")
                    sheet.write_datetime(first, 1, when, day)
                sheet.write_row(line, 1, ["Total for the month", None, None, 99])
                line += 1
    return path, {"columns": {"facility": "@sheet"}}


def kobo(visits, folder):
    sent = pl.format("{}T17:00:00.000+03:00", pl.col("date") + pl.duration(days=3))
    frame = visits.select(
        start=sent,
        end=sent,
        **{
            "client/client_id": "client",
            "client/facility": "facility",
            "visit/visit_date": "date",
            "visit/method": "product",
            "visit/quantity": "quantity",
            "visit/action": ACTION,
        },
        _id=pl.int_range(pl.len()),
    )
    return saved(frame, folder / "kobo.csv", separator=";"), {}


def commcare(visits, folder):
    columns = {
        "form.case.@case_id": "client",
        "form.facility": "facility",
        "form.visit_date": "date",
        "form.method": "product",
        "form.quantity": "quantity",
        "form.type_of_service": ACTION,
    }
    frame = visits.select(
        number=pl.int_range(pl.len()), formid=pl.format("f{}", pl.int_range(pl.len())), **columns
    )
    return saved(frame, folder / "commcare.csv", null_value="---"), {}


def redcap(visits, folder):
    def box(ticked):
        return pl.when(ticked).then(pl.lit("Checked")).otherwise(pl.lit("Unchecked"))

    boxes = {f"Method (choice={name})": box((name == PRODUCT) & ~REMOVED) for name in DAYS} | {
        "Method (choice=Implant removal)": box(REMOVED)
    }
    clients = visits.unique("client", keep="first", maintain_order=True).select(
        **{"Record ID": "client", "Facility": "facility", "Age": "age"}
    )
    rows = visits.select(
        **{"Record ID": "client", "Repeat Instrument": pl.lit("FP visit"), "Visit date": "date"},
        **boxes,
        Quantity="quantity",
    )
    return saved(
        pl.concat([clients, rows], how="diagonal").sort("Record ID", maintain_order=True),
        folder / "redcap.csv",
    ), {}


def claims(visits, folder):
    """With a claim that was reversed, and one that was rejected."""
    frame = visits.select(
        member_id="client",
        facility="facility",
        fill_date="date",
        drug_name=DESCRIPTION,
        quantity=TABLETS,
        days_supply=pl.when(PRODUCT != IMPLANT).then(SUPPLY).otherwise(1),
        claim_status=pl.lit("Paid"),
    )
    wrong = (
        frame.filter(pl.col("drug_name") == DRUGS[PILL])
        .head(1)
        .with_columns(pl.col("fill_date") + pl.duration(days=5))
    )
    undone = wrong.with_columns(-pl.col("quantity", "days_supply"), claim_status=pl.lit("Reversed"))
    rejected = wrong.with_columns(pl.col("fill_date") + pl.duration(days=9), claim_status=pl.lit("Rejected"))
    return saved(pl.concat([frame, wrong, undone, rejected]), folder / "claims.csv"), {}


def omop(visits, folder):
    frame = visits.select(
        person_id="client",
        care_site="facility",
        drug_exposure_start_date="date",
        days_supply=SUPPLY,
        quantity=TABLETS,
        drug_source_value=DESCRIPTION,
    )
    frame = pl.concat([frame, frame.head(3).with_columns(drug_source_value=pl.lit(OTHER_DRUG))])
    settings = {"where": "drug_source_value not ilike 'ferrous%'", "columns": {"facility": "care_site"}}
    return saved(frame.with_row_index("drug_exposure_id"), folder / "omop.csv"), settings


def synthea(visits, folder):
    frame = visits.select(
        START="date",
        STOP=pl.col("date") + pl.duration(days=SUPPLY),
        PATIENT="client",
        FACILITY="facility",
        DESCRIPTION=DESCRIPTION,
        DISPENSES=12,
    )
    frame = pl.concat([frame, frame.with_columns(DESCRIPTION=pl.lit(OTHER_DRUG))]).sort(
        "START", maintain_order=True
    )
    columns = {"visit_date": "START", "next_visit_date": "STOP", "method": "DESCRIPTION"}
    return saved(frame, folder / "synthea.csv"), {
        "format": "visits",
        "columns": columns,
        "where": "DESCRIPTION not like 'Ferrous%'",
    }


def fhir(visits, folder):
    resources = (
        {
            "resourceType": "MedicationDispense",
            "id": f"d{n}",
            "status": "completed",
            "medicationCodeableConcept": {"coding": [{"display": drug}]},
            "subject": {"reference": f"Patient/{client}"},
            "location": {"display": facility},
            "whenHandedOver": f"{date}T09:00:00+03:00",
        }
        | ({"daysSupply": {"value": days, "unit": "days"}} if days else {})
        for n, (client, facility, date, drug, days) in enumerate(
            visits.select("client", "facility", "date", drug=DESCRIPTION, days=SUPPLY).rows()
        )
    )
    (path := folder / "fhir.ndjson").write_text("".join(json.dumps(each) + "\n" for each in resources))
    return path, {"columns": {"facility": "location.display"}}


SYSTEMS = {each.__name__: each for each in (ministry, kobo, commcare, redcap, claims, omop, synthea, fhir)}
