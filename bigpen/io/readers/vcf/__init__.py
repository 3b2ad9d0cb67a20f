"""VCF and BCF, as counts or dosages of the first ALT allele."""
