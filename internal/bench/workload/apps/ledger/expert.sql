-- Written from the queries, with no advisor's output at hand.
CREATE INDEX ON ledger_payment (reference varchar_pattern_ops);
CREATE INDEX ON ledger_payment (upper(reference::text));
CREATE INDEX ON ledger_payment (account);
CREATE INDEX ON ledger_payment (merchant, made_at);
CREATE INDEX ON ledger_payment (merchant, cents);
CREATE INDEX ON ledger_payment USING brin (made_at, batch);
CREATE INDEX ON ledger_payment (made_at) WHERE settled_at IS NULL;
CREATE INDEX ON ledger_payment (state, country, risk) WHERE state <> 'settled';
CREATE INDEX ON ledger_payment (reverses) WHERE reverses IS NOT NULL;
CREATE INDEX ON ledger_payment (cents);
CREATE INDEX ON ledger_payment USING gin (rules);
CREATE INDEX ON ledger_payment USING gin (dispute jsonb_path_ops);
ANALYZE ledger_payment;
