"""The `adi` commands, one a file: arguments in, result out, and the same in every debugger."""
