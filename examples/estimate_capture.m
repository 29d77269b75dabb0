% Make a capture, run the estimator on it, and read the result. `unfolded-admm` must be on the PATH.
make_capture;

status = system('unfolded-admm estimate capture.mat -o estimate.mat --force');
assert(status == 0, 'unfolded-admm failed');
result = load('estimate.mat');
signal = permute(result.signal, [2 3 1]);        % D x N x S
symbols = permute(result.symbols, [2 3 1]);      % D x K x S

clean = permute(clean_signal, [2 3 1]);
nmse_db = 10 * log10(sum(abs(signal(:) - clean(:)) .^ 2) / sum(abs(clean(:)) .^ 2));
wrong = nnz(sign(real(symbols)) ~= sign(real(sent))) + nnz(sign(imag(symbols)) ~= sign(imag(sent)));
fprintf('Read back: NMSE %.2f dB, %d of %d bits wrong\n', nmse_db, wrong, 2 * numel(sent));
