"""One question with `Kairosis`, and many with `Crowd`."""

from kairosis_stream import Crowd, Kairosis, batch

forecasts = [0.2, 0.25, 0.15, 0.2, 0.3, 0.2, 0.8, 0.75, 0.85, 0.9]
question = Kairosis()
for forecast in forecasts:
    question.update(forecast)
    print(f"forecast {forecast:.2f}, consensus {question.median():.2f}")
print(question.latest_change())
print("Equal to batch:", question.weights().tolist() == batch(forecasts).weights().tolist())

crowd = Crowd()
for event in [
    {"question_id": "rain", "probability": 0.7, "time": "2025-03-02", "id": "b"},
    {"question_id": "rain", "probability": 0.4, "time": "2025-03-01", "id": "a"},  # late
    {"question_id": "rain", "probability": 0.4, "time": "2025-03-01", "id": "a"},  # a repeat
    {"question_id": "rain", "type": "close", "time": "2025-03-03"},
    {"question_id": "rain", "probability": 0.99, "time": "2025-03-04"},  # after the close
]:
    print(crowd.update(event))
print(Crowd.from_bytes(crowd.to_bytes())["rain"])
