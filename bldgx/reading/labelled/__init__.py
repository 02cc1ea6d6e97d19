"""Labelled imagery: the folders of training sets, and the files of labelling tools."""
