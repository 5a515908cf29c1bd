"""The Web Map Service, versions 1.1.1 and 1.3.0."""
