"""The rules of the commands that exist in both R and Stata, with the same options."""
