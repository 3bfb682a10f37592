"""From files to checked columns. Its public names are those that `jbeams` itself offers."""

__all__: list[str] = []
