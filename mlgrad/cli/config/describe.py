"""The text of `mlgrad COMMAND --help` and `--cfg`."""

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from mlgrad.cli.commands import COMMANDS
from mlgrad.cli.config.compose import Composer


def describe_config(composer: Composer, overrides: list[str], part: str = "job") -> str:
    config = composer.compose(overrides)
    HydraConfig.instance().set_config(config)
    keys = [str(key) for key in config if (key == "hydra") == (part == "hydra")]
    return OmegaConf.to_yaml(OmegaConf.masked_copy(config, keys)).rstrip()


def describe_keys(composer: Composer, overrides: list[str]) -> str:
    choices = composer.compose(overrides).hydra.runtime.choices
    lines = [f"mlgrad {composer.command}: {COMMANDS[composer.command].summary}", ""]
    groups = sorted(group for group in choices if not group.startswith("hydra/"))
    if groups:
        lines.append("Groups, chosen with group=option (* marks the one whose keys are shown):")
        for group in groups:
            options = (option + "*" * (option == choices[group]) for option in composer.options(group))
            lines.append(f"  {group}: {', '.join(options)}")
        lines.append("")
    lines.append("Keys, set with key=value or section.key=value:")
    lines += [f"  {line}" for line in describe_config(composer, overrides).splitlines()]
    lines += ["", "hydra.run.dir=FOLDER sets the run's folder. `mlgrad --help` lists the options."]
    return "\n".join(lines)
