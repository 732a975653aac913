"""One script for each rule: it reads stores, drives its part of the chain, and writes."""
