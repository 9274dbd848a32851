"""What the checks found, as text for a bug report."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from pear_jax.wording import counted, first_line


@dataclass(frozen=True)
class Finding:
    """One line of the report."""

    subject: str
    text: str
    failed: bool = False


@dataclass(frozen=True)
class Checkup:
    """What `doctor` found. Print it."""

    findings: tuple[Finding, ...]

    @property
    def problems(self) -> list[Finding]:
        """The findings that need mending."""
        return [finding for finding in self.findings if finding.failed]

    def __str__(self) -> str:
        indent = max(len(finding.subject) for finding in self.findings) + 2
        lines = []
        for finding in self.findings:
            text = "PROBLEM: " * finding.failed + finding.text.replace("\n", "\n" + " " * indent)
            lines.append(finding.subject.ljust(indent) + text)
        count = len(self.problems)
        return "\n".join([*lines, f"Found {counted(count, 'problem') if count else 'no problem'}."])


def attempt(subject: str, check: Callable[[], Iterable[Finding]]) -> list[Finding]:
    """The findings of `check`. If it raises, that is one more, and other checks can go on."""
    findings: list[Finding] = []
    try:
        findings.extend(check())
    except Exception as error:
        findings.append(Finding(subject, f"{type(error).__name__}: {first_line(error)}", True))
    return findings
