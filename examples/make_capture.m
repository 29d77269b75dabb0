% Simulate an uplink with a 2-bit ADC, and save it as capture.mat for `unfolded-admm estimate`.
% Runs in MATLAB and in GNU Octave, with no toolbox.
M = 128; prefix = 9;      % DFT size and cyclic prefix
R = 6; N = 4; K = 6;      % taps, antennas, users
S = 8;                    % OFDM symbols, all on one channel
noise_power = 0.01;

is_pilot = false(M, 1); is_pilot([2:6:38, 92:6:128]) = true;
is_data = false(M, 1); is_data([2:38, 92:128]) = true; is_data(is_pilot) = false;
D = nnz(is_data);
pilots = zeros(M, K);
pilots(is_pilot, :) = exp(2i * pi * rand(nnz(is_pilot), K));
taps = complex(randn(R, N, K), randn(R, N, K)) / sqrt(2 * R);

% Each user's symbols pass the modulator and the channel in the time domain.
sent = complex(sign(randn(D, K, S)), sign(randn(D, K, S))) / sqrt(2);
received = zeros((prefix + M) * S, N);
for k = 1:K
    bins = repmat(pilots(:, k), 1, S);
    bins(is_data, :) = reshape(sent(:, k, :), D, S);
    block = ifft(bins) * sqrt(M);
    block = [block(end - prefix + 1:end, :); block];
    for n = 1:N
        received(:, n) = received(:, n) + filter(taps(:, n, k), 1, block(:));
    end
end
received = permute(reshape(received, prefix + M, S, N), [1 3 2]);
received = received(prefix + 1:end, :, :);
spectrum = fft(received) / sqrt(M);
clean_signal = spectrum(is_data, :, :);
received = received + sqrt(noise_power / 2) * complex(randn(M, N, S), randn(M, N, S));

% A uniform ADC, its step set by the input power.
step = sqrt(mean(abs(received(:)) .^ 2) / 2);
adc_levels = step * (-1.5:1.5);
adc = @(x) step * (min(max(floor(x / step), -2), 1) + 0.5);
y = complex(adc(real(received)), adc(imag(received)));

samples = permute(y, [3 1 2]);                   % M x N x S to S x M x N
clean_signal = permute(clean_signal, [3 1 2]);   % optional: gives the NMSE
data_subcarriers = is_data;                      % a logical mask has no index base to get wrong
constellation = 'qpsk';
save('-v7', 'capture.mat', 'samples', 'taps', 'data_subcarriers', 'pilots', ...
     'noise_power', 'adc_levels', 'constellation', 'clean_signal');
