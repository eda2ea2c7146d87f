"""The templates of the pages. All text that goes into them is escaped."""

import jinja2

from fadcm import published
from fadcm.decision import thresholds
from fadcm.report import dates, labels, numbers
from fadcm.report.experiment import METRICS
from fadcm.report.off_policy import unit_of

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("fadcm.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters |= {"number": numbers.number, "percent": numbers.percent, "interval": numbers.interval}
TEMPLATES.filters |= {"significant": numbers.significant, "unit": unit_of}
TEMPLATES.filters |= {"when": dates.when, "period": dates.period}
TEMPLATES.filters |= {"label": labels.label, "simulator": labels.simulator}
TEMPLATES.globals |= {"metrics": METRICS}
TEMPLATES.globals |= {"labels": labels, "published": published, "thresholds": thresholds}
