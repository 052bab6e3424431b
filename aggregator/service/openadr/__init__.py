"""The service as a utility's VEN. docs/openadr.md says what each signal becomes."""
